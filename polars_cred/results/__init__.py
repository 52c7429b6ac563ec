"""What a fit holds, and what follows from it alone: predictions and the saved file."""
