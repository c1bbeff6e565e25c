"""The kernels of a pass, which go straight to LLVM.

numba takes seconds to compile, which is longer than many solves. These are ready in a few
hundredths of a second, also the first time. Import them only where they are used.
"""
