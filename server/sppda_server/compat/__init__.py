"""The messages and the state of older releases. Nothing below this folder knows of them."""
