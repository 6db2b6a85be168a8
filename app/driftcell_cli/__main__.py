from driftcell_cli.main import main

raise SystemExit(main())
