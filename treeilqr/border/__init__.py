"""Between the user's units and the driver's: arguments in, and results and messages out."""
