"""Tables of text: their cells, what their headers mean, and what is read from them."""
