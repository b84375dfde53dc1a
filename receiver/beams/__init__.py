"""From a `[[beam]]` to a plan: weights, designs, adaptation and warnings."""
