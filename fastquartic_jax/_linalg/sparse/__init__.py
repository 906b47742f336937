"""A sparse A or an operator: its products, and solves by conjugate gradients."""
