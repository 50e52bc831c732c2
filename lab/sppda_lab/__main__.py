from sppda_lab.cli import main

main()
