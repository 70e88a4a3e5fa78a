name: scq
