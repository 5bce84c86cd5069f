from smr_server._cli import main

main()
