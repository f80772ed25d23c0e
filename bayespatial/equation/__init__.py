"""What a model is: its rows, regression, noise and instruments, checked."""
