"""A dense A, or any A with a d×d factor: Gram matrices, Cholesky QR and the rank."""
