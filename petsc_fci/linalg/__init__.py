"""A Mat and its Vecs as complex arrays: storage, Gram-Schmidt and communication."""
