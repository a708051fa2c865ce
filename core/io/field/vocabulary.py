"""The words that head the columns of field tables, in the main languages of Europe."""

from __future__ import annotations

import math

from ...data.labels import plain_words


def words(text: str) -> tuple[str, ...]:
    return tuple(plain_words(text))


# Each role's headings, without spaces, units or filler. Of two columns, that with the earlier one is taken.
ROLES = {
    "dbh": words(
        "dbh bhd dhp dap dhb dn dbhob dob diameterbreastheight breastheightdiameter brusthöhendurchmesser "
        "diámetronormal diamètrehauteurpoitrine diámetroalturapecho pierśnica"
    ),
    "diameter": words("diameter diam dia diamètre diámetro durchmesser läpimitta średnica диаметр d"),
    "girth": words(
        "girth gbh cbh cap circumference circ circonférence circonf circunferencia circonferenza umfang bhu "
        "stammumfang perímetro omtrek omkrets obwód girthbreastheight circumferencebreastheight c"
    ),
    "height": words(
        "height ht h hgt htot hauteur haut höhe baumhöhe altura altezza hoogte höjd høyde højde korkeus pituus "
        "wysokość výška высота"
    ),
    "crown_d": words(
        "crownd crowndiameter crowndiam crownwidth crownspread kronendurchmesser kronenbreite diamètrehouppier "
        "diámetrocopa"
    ),
    "volume": words("volume vol volumen volym tilavuus stemvolume vtot volcfgrs"),
    "crown_area": words("crown crownarea"),
    "species": words(
        "species latinname scientificname sciname taxon binomial speciesname nomlatin nomscientifique "
        "nombrecientífico sp spp spec espèce essence baumart art holzart especie specie soort boomsoort "
        "trädslag treslag puulaji gatunek dřevina порода вид speciescode spcode usda usdacode usdasymbol "
        "commonname nomcommun nomvernaculaire nombrecomún"
    ),
    "fia_code": words("spcd fiacode"),
    "genus": words("genus genre gattung género genere"),
    "epithet": words("epithet specificepithet épithète epíteto"),
    "group": words("group"),
    "crown_class": words("crownclass crownclas"),
    "wood_density": words(
        "wooddensity wooddens wooddensi wd wsg meanwd specificgravity densitébois infradensité holzdichte "
        "raumdichte densidadmadera densidadbásica"
    ),
    "plot": words(
        "plot placette parcela probefläche probekreis stichprobe stichprobenpunkt areasaggio proefvlak provyta "
        "prøveflate koeala sampleplot plt point parcelle"
    ),
    "stand": words("stand name peuplement bestand rodal compartment id"),
    "tag": words("tag tree arbre baum árbol albero árvore boom träd puu stem tige individual individu"),
    "census": words(
        "census year yr invyr surveyyear inventoryyear censusyear measyear survey inventory année an campagne "
        "inventaire jahr aufnahmejahr inventur año censo inventario anno ano jaar år vuosi rok visit date "
        "datum fecha data"
    ),
    "alive": words("islive alive live living vivant lebend vivo"),
    "dead": words("dead isdead snag mort tot abgestorben muerto morto"),
    "fia_status": words("statuscd"),
    "status": words(
        "status state condition livedead deadalive alivedead vitality vital vitalstatus mortality health état "
        "étatsanitaire statut vitalité zustand vitalität estado condición stato toestand"
    ),
    "tally": words(
        "rowstems stems count tally trees ntrees treecount nstems stemcount frequency freq quantity qty "
        "effectif nombre nb tiges arbres anzahl stück stückzahl stammzahl bäume cantidad conteo frecuencia "
        "pies árboles fustes aantal antal n number"
    ),
    "expansion": words(
        "expansion expansionfactor expfactor expf exp ef weight factor multiplier facteurexpansion poids "
        "pondération hochrechnungsfaktor repräsentationsfaktor gewicht factorexpansión fatorexpansão"
    ),
    "per_area": words("rowperha tpa tpaunadj tph sph nha density densité densidad dichte"),
    "baf": words(
        "baf basalareafactor prism prismfactor relascope relascopefactor zählfaktor zf facteurrelascopique "
        "facteursurfaceterrière fab factoráreabasal"
    ),
    "forks": words("forks forked fork brins zwiesel"),
    "radius": words("radius rad rayon radio raggio raio straal radie säde promień r"),
    "area": words("area size surface superficie fläche flächengröße größe oppervlakte areal"),
    "dbh_limit": words(
        "dbhlimit mindbh dbhmin maxdbh dbhmax dbhthreshold thresholddbh threshold breakpoint breakpointdbh "
        "limitdbh dmin seuil seuildiamètre kluppschwelle bhdgrenze bhdmin dapmin dapmínimo límitedap"
    ),
    "slope": words("slope inclination pente neigung hangneigung pendiente pendenza declive helling lutning"),
    "bearing": words("bearing azimuth azimut azi az azm gisement richtung rumbo acimut azimute"),
    "distance": words("distance dist hdist hd entfernung distanz abstand distancia distanza afstand"),
    "east": words("dx xlocal localx xrel relx xoffset offsetx offseteast"),
    "north": words("dy ylocal localy yrel rely yoffset offsety offsetnorth"),
}
# Headings that count the stems of one tree as often as they count trees.
STEM_COUNTS = words("stems nstems stemcount tiges fustes")
# What a heading may hold beside its role's word, and be the same.
FILLER = words(
    "of the at in en de du des d la le a al del di da do per par pro por je tree stem trunk arbre tige baum stamm "
    "árbol total totale tot measured field mean plot placette parcela probekreis horizontal horiz "
    "inner outer small medium large nested sub subplot micro petit grand innen außen klein groß interior exterior "
    "number num nb n no nr nombre número class classe klasse clase code from centre center "
    "trees stems tiges arbres g cm3 m3 ft3 cuft cf"
)
# A column whose heading holds one of these is likely to bear on the sums.
TELLING = words("expansion baf prism relascope tally status census radius rayon radio zählfaktor")
# What follows the word of a column that names things.
NUMBERING = words("id no nr n num number numéro nummer número code name nom nombre de du tag")

_SIZES = {
    "length": {
        "mm": (0.001, "mm millimetre millimeter milímetro"),
        "cm": (0.01, "cm centimetre centimeter zentimeter centímetro centimetri см"),
        "dm": (0.1, "dm decimetre decimeter dezimeter"),
        "m": (1.0, "m metre meter metro metri м"),
        "inches": (0.0254, "in inch inches pouce zoll pulgada pulg"),
        "feet": (0.3048, "ft foot feet pied fuß"),
    },
    "area": {
        "m²": (1e-4, "m2 sqm qm"),
        "ares": (0.01, "are ar"),
        "ha": (1.0, "ha hectare hektar hectárea ettaro"),
        "acres": (0.40468564224, "ac acre"),
        "ft²": (0.3048**2 / 1e4, "ft2 sqft"),
    },
    "angle": {
        "degrees": (math.pi / 180, "deg degree degré grad grado gradi"),
        "gon": (math.pi / 200, "gon gr grade neugrad"),
        "percent": (math.nan, "pct percent pc perc prozent pourcent porcentaje"),
    },
    "mass": {
        "kg": (0.001, "kg kilogram"),
        "t": (1.0, "t mg tonne tonnen tonelada ton"),
        "lb": (0.00045359237, "lb pound"),
    },
}
# Each unit in metres, hectares, radians or tonnes.
UNIT_SIZES = {unit: size for units in _SIZES.values() for unit, (size, _) in units.items()}
UNIT_KINDS = {unit: kind for kind, units in _SIZES.items() for unit in units}
UNIT_WORDS = {
    word + plural: unit
    for units in _SIZES.values()
    for unit, (_, spellings) in units.items()
    for word in words(spellings)
    for plural in ("", "s" * (len(word) > 1))
}

LIVE, DEAD, GONE = "live", "dead", "gone"
STATES = {
    LIVE: words(
        "live alive living l a ok healthy good fair poor sick dying declining damaged broken leaning new recruit "
        "ingrowth survivor normal standing v vivant vivante vif sain dépérissant lebend lebendig gesund vital "
        "vivo viva sano levend levande elävä żywe"
    ),
    DEAD: words(
        "dead d snag died m mort morte sec sèche chandelle tot t totholz abgestorben dürr dürrständer muerto "
        "muerta seco seca morto morta dood död kuollut martwe"
    ),
    GONE: words(
        "cut felled harvested removed logged thinned stump gone missing lost fallen down downed windthrown coupé "
        "coupée abattu exploité récolté souche chablis disparu gefällt entnommen genutzt geerntet stock stubben "
        "liegend cortado cortada talado apeado tocón caído tagliato ceppaia gekapt"
    ),
}
YES = words("1 true t yes y x oui o vrai ja j wahr sí s sim verdadero")
NO = words("0 false f no n non faux nein falsch não falso")
