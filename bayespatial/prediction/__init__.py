"""From draws to outcomes and residuals, for fitted units and new ones."""
