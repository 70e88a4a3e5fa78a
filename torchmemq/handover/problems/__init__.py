"""Each choice of ``env=``: where the drives come from, and which of them are held out."""
