"""Learning: the flow, the latent archetypes, the star, and their refinement."""
