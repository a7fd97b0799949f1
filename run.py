"""The tfspde command line, from a checkout: python run.py --help"""

from tfspde.pipeline.cli import program

if __name__ == "__main__":
    program()
