"""Route 1: certify the Hessian, then perturb the trained coordinate."""
