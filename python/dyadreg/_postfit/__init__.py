"""What is asked of a fit afterwards: hypotheses, quantities, predictions and averages."""
