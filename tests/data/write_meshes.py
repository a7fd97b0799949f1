"""Write the files in meshes/, with Gmsh, VTK and meshio. The tests need only the files.

    pip install gmsh vtk
    python tests/data/write_meshes.py

A file's name starts with the domain that it holds, or with `refused`. Where a message advises a way
out, the file that this gives is here too, with `mended` in its name.
"""

import contextlib
import shutil
from pathlib import Path

import gmsh
import meshio
import numpy as np
import vtk

FOLDER = Path(__file__).with_name("meshes")
occ = gmsh.model.occ


def square():
    return occ.addRectangle(0, 0, 0, 1, 1)


def disc():
    occ.addDisk(0, 0, 0, 1, 1)


def cube():
    occ.addBox(0, 0, 0, 1, 1, 1)


def ball():
    occ.addSphere(0, 0, 0, 1)


def cylinder():
    occ.addCylinder(0, 0, 0, 0, 0, 1, 1)


def ring():
    occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])


def line():
    occ.addLine(occ.addPoint(2, 0, 0), occ.addPoint(2.6, 0.8, 0))


def turned(axis, angle):
    def build():
        occ.rotate([(2, square())], 0, 0, 0, *axis, angle)

    return build


def two_halves():
    halves = [(2, occ.addRectangle(x, 0, 0, 0.5, 1)) for x in (0, 0.5)]
    occ.fragment(halves[:1], halves[1:])
    occ.synchronize()
    gmsh.model.mesh.setRecombine(2, 1)


def extruded(base):
    def build():
        base()
        occ.extrude([(2, 1)], 0, 0, 1, numElements=[2], recombine=True)

    return build


def with_groups(build, *groups):
    def grouped():
        build()
        occ.synchronize()
        for dimension, tags in groups:
            gmsh.model.addPhysicalGroup(dimension, tags)

    return grouped


def cube_with_pyramids():
    cube()
    occ.synchronize()
    gmsh.model.mesh.setRecombine(2, 1)


def by_gmsh(name, build, size=0.6, partitions=0, **options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for key, value in ({"MeshSizeMin": size, "MeshSizeMax": size} | options).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    build()
    occ.synchronize()
    gmsh.model.mesh.generate(3)
    if partitions:
        gmsh.model.mesh.partition(partitions)
    gmsh.write(name)
    gmsh.finalize()


def write_with_gmsh():
    for version in (1, 2.2, 3, 4, 4.1):
        by_gmsh(f"square_v{version}.msh", square, MshFileVersion=version)
    for version in (2.2, 4.1):
        options = {"MshFileVersion": version}
        by_gmsh(f"square_v{version}_binary.msh", square, Binary=1, **options)
        by_gmsh(f"square_v{version}_parametric.msh", square, SaveParametric=1, **options)
        by_gmsh(
            f"square_v{version}_parametric_binary.msh",
            square,
            SaveParametric=1,
            Binary=1,
            **options,
        )
        by_gmsh(f"square_v{version}_partitions_mended.msh", square, partitions=2, **options)
        by_gmsh("part.msh", square, partitions=2, PartitionSplitMeshFiles=1, **options)
        Path("part_1.msh").rename(f"refused_v{version}_one_partition.msh")
        Path("part_2.msh").unlink()
    by_gmsh("square_ghosts.msh", square, partitions=3, PartitionCreateGhostCells=1, Binary=1)
    by_gmsh("square_in_two_groups.msh", with_groups(square, (2, [1]), (2, [1])), MshFileVersion=2.2)

    walls = (1, [1, 2, 3, 4])
    by_gmsh("refused_only_walls.msh", with_groups(square, walls))
    by_gmsh("refused_only_walls_v2.2.msh", with_groups(square, walls), MshFileVersion=2.2)
    by_gmsh("square_save_all_mended.msh", with_groups(square, walls), SaveAll=1)
    by_gmsh("square_group_mended.msh", with_groups(square, walls, (2, [1])))
    by_gmsh("refused_one_face.msh", with_groups(cube, (2, [5])), size=1)
    by_gmsh("half_one_group_of_two.msh", with_groups(two_halves, (2, [1])))

    by_gmsh("square_quadrilaterals.msh", square, RecombineAll=1)
    by_gmsh("square_mixed.msh", two_halves)
    by_gmsh("square_order2.msh", square, ElementOrder=2)
    by_gmsh("square_xz.msh", turned((1, 0, 0), np.pi / 2))
    by_gmsh("square_slanted.msh", turned((1, 2, 3), 1))
    by_gmsh("line_slanted.msh", line, size=0.3)
    for suffix in ("vtk", "unv", "inp", "mesh", "su2", "stl", "off", "bdf"):
        by_gmsh(f"square_gmsh.{suffix}", square)
    by_gmsh("square_gmsh_binary.vtk", square, Binary=1)
    by_gmsh("refused_gmsh.ply2", square)

    curved = {"size": 0.4, "Binary": 1}
    by_gmsh("disc_order2.msh", disc, ElementOrder=2, **curved)
    by_gmsh("disc_order4.msh", disc, size=1, ElementOrder=4, Binary=1)
    by_gmsh("disc_quadrilaterals.msh", disc, ElementOrder=2, RecombineAll=1, **curved)
    by_gmsh("disc_incomplete.msh", disc, ElementOrder=3, SecondOrderIncomplete=1, size=0.8)
    by_gmsh("disc_order2.vtk", disc, ElementOrder=2, **curved)
    by_gmsh("disc_order2.unv", disc, size=0.5, ElementOrder=2)
    by_gmsh("ring_order3.msh", ring, size=0.6, ElementOrder=3, Binary=1)

    by_gmsh("cube_tetrahedra.msh", cube, size=1)
    by_gmsh("cube_hexahedra.msh", extruded(square), RecombineAll=1)
    by_gmsh("cube_wedges.msh", extruded(square))
    by_gmsh("ball_order3.msh", with_groups(ball, (3, [1])), size=1.5, ElementOrder=3, Binary=1)
    by_gmsh("cube_pyramids.msh", cube_with_pyramids, size=1)
    by_gmsh("ball_order2.msh", with_groups(ball, (3, [1])), size=0.7, ElementOrder=2, Binary=1)
    solid = with_groups(extruded(disc), (3, [1]))
    by_gmsh("cylinder_hexahedra.msh", solid, size=0.7, ElementOrder=2, RecombineAll=1, Binary=1)
    by_gmsh("cylinder_wedges.unv", solid, size=0.8, ElementOrder=2, SecondOrderIncomplete=1)


def through(algorithm, data):
    algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def save(writer, name, source, **settings):
    writer.SetFileName(name)
    if isinstance(source, vtk.vtkAlgorithm):
        writer.SetInputConnection(source.GetOutputPort())
    else:
        writer.SetInputData(source)
    for key, value in settings.items():
        getattr(writer, f"Set{key}")(value)
    writer.Write()


def image(dimension):
    data = vtk.vtkImageData()
    data.SetDimensions(3, 3, 3 if dimension == 3 else 1)
    data.SetSpacing(0.5, 0.5, 0.5)
    return data


def unit_cells(cell_type, dimension, order=1):
    source = vtk.vtkCellTypeSource()
    source.SetCellType(cell_type)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(1, 1, 1)
    source.Update()
    assert source.GetOutput().GetCell(0).GetCellDimension() == dimension
    return source.GetOutput()


def one_polyhedron():
    grid = vtk.vtkUnstructuredGrid()
    hexahedron = unit_cells(vtk.VTK_HEXAHEDRON, 3)
    grid.SetPoints(hexahedron.GetPoints())
    faces = vtk.vtkIdList()
    faces.InsertNextId(6)
    for number in range(6):
        face = hexahedron.GetCell(0).GetFace(number)
        for entry in (4, *map(face.GetPointId, range(4))):
            faces.InsertNextId(entry)
    grid.InsertNextCell(vtk.VTK_POLYHEDRON, faces)
    return grid


def write_with_vtk():
    plane = vtk.vtkPlaneSource()
    plane.SetOrigin(0, 0, 0)
    plane.SetPoint1(1, 0, 0)
    plane.SetPoint2(0, 1, 0)
    plane.SetResolution(3, 2)
    plane.Update()
    quadrilaterals = plane.GetOutput()
    strips = through(vtk.vtkStripper(), through(vtk.vtkTriangleFilter(), quadrilaterals))
    grid = through(vtk.vtkAppendFilter(), quadrilaterals)

    save(vtk.vtkPolyDataWriter(), "square_polydata.vtk", quadrilaterals)
    save(vtk.vtkPolyDataWriter(), "square_strips_binary.vtk", strips, FileType=2, FileVersion=42)
    save(vtk.vtkUnstructuredGridWriter(), "square_grid_binary.vtk", grid, FileType=2)
    save(vtk.vtkXMLPolyDataWriter(), "square_strips.vtp", strips)
    save(vtk.vtkOBJWriter(), "square_normals.obj", quadrilaterals)
    save(vtk.vtkPLYWriter(), "square_vtk.ply", quadrilaterals)

    writer = vtk.vtkXMLUnstructuredGridWriter
    save(writer(), "square_text.vtu", grid, DataMode=0)
    save(writer(), "square_inline.vtu", grid, DataMode=1, CompressorType=0, HeaderType=64)
    save(writer(), "square_raw.vtu", grid, EncodeAppendedData=False, ByteOrder=0)
    save(writer(), "square_lzma_mended.vtu", grid, CompressorType=3)
    save(writer(), "refused_lz4.vtu", grid, CompressorType=2)
    save(writer(), "square_strips.vtu", through(vtk.vtkAppendFilter(), strips))

    pieces = vtk.vtkExtractUnstructuredGridPiece()
    pieces.SetInputData(grid)
    save(writer(), "square_pieces.vtu", pieces, NumberOfPieces=2)
    save(writer(), "square_ghosts.vtu", pieces, NumberOfPieces=3, GhostLevel=1)
    parallel = vtk.vtkXMLPUnstructuredGridWriter()
    save(parallel, "square_parallel.pvtu", pieces, NumberOfPieces=2, EndPiece=1, UseSubdirectory=1)

    save(vtk.vtkStructuredPointsWriter(), "refused_image.vtk", image(2))
    save(writer(), "square_pixels_mended.vtu", through(vtk.vtkAppendFilter(), image(2)))
    save(writer(), "cube_voxels.vtu", through(vtk.vtkAppendFilter(), image(3)))
    save(writer(), "refused_polyhedron.vtu", one_polyhedron())
    tetrahedra = through(vtk.vtkDataSetTriangleFilter(), one_polyhedron())
    save(writer(), "cube_polyhedron_mended.vtu", tetrahedra)
    save(writer(), "square_lagrange.vtu", unit_cells(vtk.VTK_LAGRANGE_TRIANGLE, 2, order=3))
    save(writer(), "cube_quadratic_pyramids.vtu", unit_cells(vtk.VTK_QUADRATIC_PYRAMID, 3))
    save(writer(), "cube_triquadratic.vtu", unit_cells(vtk.VTK_TRIQUADRATIC_HEXAHEDRON, 3))


def write_with_meshio():
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0], [0.5, 1], [0.8, 0.4]])
    points = np.pad(points, [(0, 0), (0, 1)])
    fan = [("triangle", [[4, 1, 6], [1, 2, 6], [2, 5, 6], [5, 4, 6]])]
    mixed = meshio.Mesh(points, [*fan, ("quad", [[0, 4, 5, 3]])])
    triangles = meshio.Mesh(points, [("triangle", [*fan[0][1], [0, 4, 5], [0, 5, 3]])])
    mixed.write("square_mixed.xdmf")
    mixed.write("square_mixed.exo")
    mixed.write("square_mixed.vtu")
    mixed.write("square_mixed.obj")
    mixed.write("square_mixed.nas")
    triangles.write("square_meshio.xdmf", data_format="XML")
    triangles.write("square_meshio.vol")
    with meshio.xdmf.TimeSeriesWriter("square_series.xdmf", data_format="XML") as series:
        series.write_points_cells(triangles.points, triangles.cells)
        for time in (0, 1):
            series.write_data(time, point_data={"u": points[:, 0]})

    # A concave polygon, and the triangle that it lacks.
    concave = [("polygon", [[0, 1, 6, 2, 3]]), ("triangle", [[1, 2, 6]])]
    meshio.Mesh(points, concave).write("square_polygon.vtu")
    tetrahedra = meshio.read("cube_tetrahedra.msh")
    meshio.Mesh(tetrahedra.points, {"tetra": tetrahedra.cells_dict["tetra"]}).write("cube_tet.node")


if __name__ == "__main__":
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    # Some writers put the file's path into it.
    with contextlib.chdir(FOLDER):
        Path(".gitattributes").write_text("# The tests read these byte for byte.\n* -text\n")
        write_with_gmsh()
        write_with_vtk()
        write_with_meshio()
