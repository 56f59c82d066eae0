"""One module per verb: check the arguments, call down, label the result."""
