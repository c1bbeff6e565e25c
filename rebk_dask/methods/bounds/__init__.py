"""Least squares within bounds.

`reduced` reads A into a model and finishes in memory: by `pivoting` on a Gram matrix (`hessians`,
with a guess from `interior`), or by `active_set` on a triangle and then `least_norm`.
`ties` finds the least norm where only a Gram matrix fits.
`iteration` needs only products: it runs a `search` for each right-hand side, which steers
`descent`, `face_probe` and `projection`.
"""
