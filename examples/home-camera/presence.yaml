owner: at home
