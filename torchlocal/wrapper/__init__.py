"""LocalOutputPerturbation: it reads a torch model, and picks the method."""
