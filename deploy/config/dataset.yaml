# Goes in the data folder. Every key is optional.
version: 1
decimal: ","
date_order: dmy
missing: [unbekannt]
ignore: ["drafts/*"]
files:
  "legacy/*.csv": {encoding: cp850}
columns:
  age: {from: Alter, missing: [-99]}
  sex: {from: [Geschlecht, Sex], codes: {1: male, 2: female}}
  stage: {from: Stadium, kind: text, case: upper}
  admitted: {from: Aufnahme}
  relapse: {from: Rezidiv, codes: {ja: 1, nein: 0}}
