from bbmark.cli import main

main()
