<PAMDataset>
  <PAMRasterBand band="1">
    <Description>soil</Description>
    <GDALRasterAttributeTable tableType="thematic">
      <FieldDefn index="0">
        <Name>value</Name>
        <Type>0</Type>
        <Usage>0</Usage>
      </FieldDefn>
      <FieldDefn index="1">
        <Name>soil</Name>
        <Type>2</Type>
        <Usage>0</Usage>
      </FieldDefn>
      <FieldDefn index="2">
        <Name>texture</Name>
        <Type>2</Type>
        <Usage>0</Usage>
      </FieldDefn>
      <Row index="0">
        <F>11</F>
        <F>fine</F>
        <F>clay</F>
      </Row>
      <Row index="1">
        <F>21</F>
        <F>fine</F>
        <F>loam</F>
      </Row>
      <Row index="2">
        <F>410</F>
        <F>coarse</F>
        <F>sand</F>
      </Row>
    </GDALRasterAttributeTable>
  </PAMRasterBand>
</PAMDataset>
