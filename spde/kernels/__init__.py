"""The compiled inner loops: a small machine that takes time steps, and the noise that feeds it.

numba takes seconds to compile even a short loop, so nothing is compiled from a study. These
kernels are compiled once and kept on disk. A study becomes *data* for them: a table of
instructions, which `assembly` writes. docs/engine.md follows one from its formula to its listing.

    machine     runs a table of instructions, and the loop over the steps around it
    team        runs a table's tasks on several threads
    panels      the instructions that are linear: products, copies and sums
    blocks      products with many small blocks: an instruction, and one for the noise
    fourier     the instruction for an FFT; `butterflies` writes out its arithmetic
    pointwise   the instruction that evaluates an expression on a grid; `sines` is a part of it
    ziggurat    standard normals from random bits, in plain NumPy
    normals     the same normals, compiled; `candidates` has the part that takes 8 at once
    white       white noise, which the loop draws straight into its work array
    seeding     the first states of many streams
    mixing      Cholesky factors, applied to normals
    filtering   a recursive filter, applied to normals
    embedding   the FFTs of circulant embedding
    sparse      products and triangular solves, for the basis of a polygon or a mesh
    simd        the vectors of four and of eight numbers in which all of these are written
    cache       the decorators that compile, and the files that keep the result
    compiler    how numba is spared repeated work; `notice` says when it is at work

Importing them costs numba's start-up, so linear studies never do, except to compute a large basis.
They take no code and no constant from outside this folder: a kernel's cache is keyed by its file
and those that it imports from here.

Under NUMBA_DISABLE_JIT=1 the noise takes the plain NumPy versions that stand beside its kernels.
The machine then runs as ordinary Python, far too slowly for a study, but open to a debugger.
"""
