$ Nastran file written by meshio v5.3.5
BEGIN BULK
GRID*   1                                          0.E+0           0.E+0
*                  0.E+0
GRID*   2                                          1.E+0           0.E+0
*                  0.E+0
GRID*   3                                          1.E+0           1.E+0
*                  0.E+0
GRID*   4                                          0.E+0           1.E+0
*                  0.E+0
GRID*   5                                          5.E-1           0.E+0
*                  0.E+0
GRID*   6                                          5.E-1           1.E+0
*                  0.E+0
GRID*   7                                          8.E-1           4.E-1
*                  0.E+0
CTRIA3  1               5       2       7       
CTRIA3  2               2       3       7       
CTRIA3  3               3       6       7       
CTRIA3  4               6       5       7       
CQUAD4  5               1       5       6       4       
ENDDATA
