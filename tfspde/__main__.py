from tfspde.pipeline.cli import program

program()
