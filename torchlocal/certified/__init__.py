"""The certified method: certify the Hessian, then perturb the trained coordinate."""
