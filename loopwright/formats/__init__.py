"""What other programs read or write: diagrams as JSON, Simulink models, MATLAB code, and results."""

SIMULINK_SUFFIXES = (".slx", ".mdl")
