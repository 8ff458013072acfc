from ._pages import main

main()
