"""Where the solution lives: eigenfunctions, quadrature rules, and the way to and from a grid."""
