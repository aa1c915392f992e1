import jax


def assert_lowers_for_cuda(function, *arguments):
    """`export` refuses host callbacks, and the text would show any other transfer."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv"))
