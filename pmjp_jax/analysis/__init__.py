"""What is computed from a model, a table and usually a posterior."""
