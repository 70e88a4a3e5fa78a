name: sticky:Sticky
margin_db: 6.0
bonus_db: 3.0
