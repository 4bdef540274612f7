"""The auctions that people run now, exactly: VCG, VCG with a reserve, and a posted price."""
