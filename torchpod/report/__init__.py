"""Tables, figures and TensorBoard logs, and in `export` the files of a reduced solve."""
