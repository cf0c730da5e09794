"""Tables, figures and files that present results."""
