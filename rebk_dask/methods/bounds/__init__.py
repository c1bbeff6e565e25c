"""Least squares within bounds.

`reduced` reads A into a model and finishes in memory: by `pivoting` on a Gram matrix (`hessians`,
with a guess from `interior`), or by `active_set` on a triangle and then `least_norm`.
`iteration` needs only products: it runs `envelope`, `face_probe` and `descent` side by side.
"""
