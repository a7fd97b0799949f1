"""Writing programs for the machine in `kernels`: where their arrays lie, and what is done to them.

All of this is ordinary Python, and runs once for each level of a study. docs/engine.md follows an
example through it.

    program       the work array's named regions, and the indices
    layout        where a field's coefficients lie within a region
    chain         a transform along one axis, as instructions
    expressions   an expression, as formulas for the pointwise loop
    projection    to a box's grid and back, axis by axis
    assembler     what a time step is written with: sums of arrays, and projections
    by_axes       the assembler for boxes
    by_matrices   the assembler for other domains, whose transforms go through BLAS
    products      an array times a matrix of blocks; `tiles` has the part for BLAS
    phases        marks for what threads may do side by side
    sharing       a program cut into tasks for threads
    operands      what each instruction reads and writes, checked against the regions
    listing       a program as text
"""
