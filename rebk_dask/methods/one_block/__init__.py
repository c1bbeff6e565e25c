"""The chain whose one block is the short side: preconditioned conjugate gradients."""
