"""What is fitted: data, their noise, and how a model predicts them."""
