from smr_client.cli import main

main()
