"""The words by which a table calls rows settlements or something else, as `normalise_name` spells them."""

import re

SURE_CLASS_COLUMN = re.compile(
    r".*(class|clase|klasse|land_?use|land_?cover|lulc|cobertura|nutzung|地类|地類|用地|класс).*|uso(_.*)?|dl(mc|bm)"
)
_PIXEL_VALUE = r"gridcode|dn|value|(raster|pixel)_?val(ue)?|mask|pred(iction)?"  # of a vectorised raster
CLASS_COLUMN = re.compile(
    rf"{SURE_CLASS_COLUMN.pattern}|{_PIXEL_VALUE}|m?c_?id|cls|lc|cover|code|kelas|тип|.*(类别|类型)"
    r"|(label|type|typ|tipo|categor\w+|kind)(_?(id|code|name|value))?|(is_?)?(settlement|village)"
)
ANSWER_COLUMN = re.compile(rf"(class|label)(_?(id|value))?|{_PIXEL_VALUE}|(is_?)?(settlement|village)")
SETTLEMENT = re.compile(
    r"settle|village|hamlet|town|city|urban|rural|resident|built|build|farmstead|farmyard|dwelling|dorf"
    r"|linear|clustered|nucleated|scattered|dispersed"
    r"|siedlung|stadt|hameau|ville|bourg|pueblo|aldea|poblado|povoado|aldeia|permukiman"
    r"|村庄|聚落|居民|宅基地|城镇|住宅|集落|деревн|поселен"
)
OTHER = re.compile(
    r"(non?|not)_?(settle|village|urban|rural|built|resid).*|other|background|negative"
    r"|(.*_)?(forests?|woods?|woodland|trees?|water|waterbody|lake|river|wetland|crops?|cropland|farmland|fields?"
    r"|agriculture|grass|grassland|meadow|pasture|shrubs?|shrubland|scrub|vegetation|bare|barren|roads?|cloud"
    r"|wald|wasser|acker|foret|eau|bosque|agua|floresta|pastagem|hutan|sawah|лес|вода)(_.*)?"
    r"|.*(林地|森林|水域|水体|水面|耕地|水田|旱地|草地|园地)"
)
PLAIN_SETTLEMENT = re.compile(
    r"(rural_)?(settlement|village|hamlet|town)s?|urban|residential|built_?(up)?|村庄"
)
NO = {"0", "no"}
