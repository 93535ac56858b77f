from kikitori.cli.main import main

main()
