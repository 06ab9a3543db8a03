"""An interpreter for traced torch code. It is compiled once, so a new network costs no compilation."""
