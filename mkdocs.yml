site_name: pmjp_jax
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_submodules: false
            show_bases: false
            members_order: alphabetical
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials: [tutorial-outbreak.md, tutorial-survey.md, tutorial-cells.md]
  - Models and data: [recipes.md, models.md, time-and-events.md, series-parameters.md, parameters-by.md, sbml.md, data.md]
  - Results: [results.md, paths-and-comparison.md, warnings.md, guarantees.md]
  - Going further: [many-data-sets.md, particles.md, long-runs.md, methods.md, likelihood.md]
  - Reference: [command-line.md, reference.md, functions.md]
  - For contributors: [mathematics.md, performance.md, experiments.md, architecture.md]
