"""Tools that know nothing of detection: files, formats, tensors, and other libraries' insides."""
