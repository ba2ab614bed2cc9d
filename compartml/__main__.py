from compartml.cli import main

main(prog_name="compartml")
