"""The kinds of lag A(theta): fixed, mixed, or a function of distance."""
