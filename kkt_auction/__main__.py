import sys

from kkt_auction.cli import main

sys.exit(main())
