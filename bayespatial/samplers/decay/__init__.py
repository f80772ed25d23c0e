"""What the posterior of a Decay needs: it has two branches, and a thin ridge on each."""
