from branchpoint.cli import main

main()
