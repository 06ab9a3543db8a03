"""Tables, figures, TensorBoard logs and exported fields."""
