"""The kernels of a pass, which go straight to LLVM.

numba takes half a second to load and seconds to compile, which is longer than many solves. These
are ready in a few hundredths of a second. Import them only where they are used.
"""
