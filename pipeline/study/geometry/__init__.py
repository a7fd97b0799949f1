"""Reading the files of meshes and outlines, with a module for each format."""
