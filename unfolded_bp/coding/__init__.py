"""Channel codes: Sionna builds them, and a kernel may decode them."""
