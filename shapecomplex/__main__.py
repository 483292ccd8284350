from shapecomplex.cli.main import main

raise SystemExit(main())
