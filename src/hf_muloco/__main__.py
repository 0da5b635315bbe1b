from hf_muloco.cli.main import main

raise SystemExit(main())
